// A Probewise agent that serves one probe, `cache_ping`, with a TCP connection.

import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { dial, v1 } from "./protocol.js";

/** @import { ProbeRequest__Output as ProbeRequest } from "./types/probewise/v1/ProbeRequest.js" */
/** @import { ProbeResult } from "./types/probewise/v1/ProbeResult.js" */

/**
 * What the target did is a reading. What went wrong on our side is an error.
 * @param {ProbeRequest} request
 * @param {AbortSignal} signal
 * @returns {Promise<ProbeResult>}
 */
async function measure({ target, timeout }, signal) {
  const { hostname, port } = new URL(`tcp://${target}`);
  const socket = connect({ host: hostname, port: Number(port), signal });
  socket.setTimeout(Number(timeout?.seconds) * 1e3 + Number(timeout?.nanos) / 1e6);
  return new Promise((resolve, reject) => {
    socket.on("connect", () => resolve({ number: 1 }));
    socket.on("timeout", () => resolve({ timedOut: true }));
    socket.on("error", (error) => ("code" in error && error.code === "ECONNREFUSED" ? resolve({ number: 0 }) : reject(error)));
  }).finally(() => socket.destroy());
}

/** @returns {Promise<void>} */
async function work() {
  const client = dial(v1.AgentService);
  const stream = client.Work();
  /** @type {Map<string, AbortController>} */
  const running = new Map();
  try {
    stream.write({ hello: { name: "node", probes: ["cache_ping"], maxInFlight: 8 } });
    for await (const { probe, cancel } of stream) {
      if (cancel) running.get(cancel.requestId)?.abort();
      if (!probe) continue;
      const { requestId } = probe;
      const controller = new AbortController();
      running.set(requestId, controller);
      measure(probe, controller.signal)
        .catch((error) => ({ error: String(error) }))
        .then((outcome) => controller.signal.aborted || stream.write({ result: { requestId, ...outcome } }))
        .finally(() => running.delete(requestId));
    }
  } finally {
    running.forEach((controller) => controller.abort());
    client.close();
  }
}

for (;;) {
  await work().catch((error) => console.error(`disconnected: ${error}`));
  await sleep(1000 + 2000 * Math.random());
}
