// Keeps each part of the page up to date for as long as the daemon marks it live.

const INTERVAL_MS = 1000;

/** @returns {Promise<void>} */
async function refresh() {
  const parts = [...document.querySelectorAll("[data-live]")];
  const stale = document.getElementById("stale");
  if (parts.length === 0 || !stale) return;
  if (!document.hidden) {
    try {
      // Not location.href, which may hold a password that fetch would refuse.
      const url = location.origin + location.pathname + location.search;
      const reply = await fetch(url, { signal: AbortSignal.timeout(5 * INTERVAL_MS) });
      const page = new DOMParser().parseFromString(await reply.text(), "text/html");
      stale.hidden = page.getElementById("content") !== null;
      for (const part of parts) replace(part, page.getElementById(part.id));
    } catch {
      stale.hidden = false;
    }
  }
  setTimeout(refresh, INTERVAL_MS);
}

/**
 * @param {Element} part
 * @param {Element | null} fresh
 * @returns {void}
 */
function replace(part, fresh) {
  if (!fresh) return;
  // What the reader has unfolded stays so.
  for (const { id } of part.querySelectorAll("details[open]")) fresh.querySelector(`#${id}`)?.setAttribute("open", "");
  // Leaving an unchanged part alone keeps the reader's selection.
  if (!fresh.isEqualNode(part)) part.replaceWith(fresh);
}

setTimeout(refresh, INTERVAL_MS);
