// Keeps #content up to date for as long as the daemon marks it live.

const INTERVAL_MS = 1000;

/** @returns {Promise<void>} */
async function refresh() {
  const content = document.querySelector("#content[data-live]");
  const stale = document.getElementById("stale");
  if (!content || !stale) return;
  if (!document.hidden) {
    try {
      // Not location.href, which may hold a password that fetch would refuse.
      const url = location.origin + location.pathname + location.search;
      const reply = await fetch(url, { signal: AbortSignal.timeout(5 * INTERVAL_MS) });
      const page = new DOMParser().parseFromString(await reply.text(), "text/html");
      const fresh = page.getElementById("content");
      // Leaving an unchanged page alone keeps the reader's selection.
      if (fresh && !fresh.isEqualNode(content)) content.replaceWith(fresh);
      stale.hidden = fresh !== null;
    } catch {
      stale.hidden = false;
    }
  }
  setTimeout(refresh, INTERVAL_MS);
}

setTimeout(refresh, INTERVAL_MS);
