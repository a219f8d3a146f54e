// Loads the proto files, and connects to the daemon named on the command line.

import { fileURLToPath } from "node:url";
import { credentials, loadPackageDefinition } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const definition = loadSync(["probewise/v1/agent.proto", "probewise/v1/incident.proto"], {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  longs: String,
  enums: String,
  defaults: true,
  oneofs: true,
});

/** @typedef {import("./types/agent.js").ProtoGrpcType & import("./types/incident.js").ProtoGrpcType} Protocol */
export const { v1 } = /** @type {Protocol} */ (/** @type {unknown} */ (loadPackageDefinition(definition))).probewise;

/**
 * @template Client
 * @param {new (address: string, credentials: import("@grpc/grpc-js").ChannelCredentials, options: object) => Client} Service
 * @returns {Client}
 */
export function dial(Service) {
  return new Service(process.argv[2] ?? "127.0.0.1:7451", credentials.createInsecure(), { "grpc.keepalive_time_ms": 15_000 });
}
