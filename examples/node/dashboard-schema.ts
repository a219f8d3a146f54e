// `npm run lint` writes the dashboard as a value of this type, so that TypeScript checks it against Grafana's schema.
import type { Dashboard } from "@grafana/schema";

/** The schema's enums of strings are plain strings in JSON. */
type AsJson<T> = T extends string ? `${T}` : T extends object ? { [Key in keyof T]: AsJson<T[Key]> } : T;

export type DashboardJson = AsJson<Dashboard>;
