// Prints how each Probewise incident ends, starting with those that have ended already.

import { dial, v1 } from "./protocol.js";

for await (const { incident } of dial(v1.IncidentService).WatchIncidents({})) {
  if (incident.state === "INCIDENT_STATE_DECIDED") {
    console.log(incident.id, incident.cause);
  } else if (incident.state !== "INCIDENT_STATE_RUNNING") {
    console.log(incident.id, "no verdict:", incident.detail);
  }
}
