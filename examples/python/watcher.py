"""Prints how each Probewise incident ends, starting with those that have ended already."""

import sys

import grpc
from probewise.v1 import incident_pb2 as pb
from probewise.v1.incident_pb2_grpc import IncidentServiceStub


def main(server: str) -> None:
    with grpc.insecure_channel(server) as channel:
        for update in IncidentServiceStub(channel).WatchIncidents(pb.WatchIncidentsRequest()):
            incident = update.incident
            if incident.state == pb.INCIDENT_STATE_DECIDED:
                print(incident.id, incident.cause, flush=True)
            elif incident.state != pb.INCIDENT_STATE_RUNNING:
                print(incident.id, "no verdict:", incident.detail, flush=True)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7451")
