# Probewise beside a Compose application. Put this file in the application's directory as probewise.yaml, and run:
#
#   probewise discover compose.yaml --output map.toml
#   DOCKER_GROUP=$(stat -c %g /var/run/docker.sock) docker compose -f compose.yaml -f probewise.yaml up -d
#
# The pages are then at http://127.0.0.1:7452/. Both services use the host's network, where the map's addresses are.
x-probewise: &probewise
  image: probewise
  network_mode: host
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  probewise:
    <<: *probewise
    command: [serve, --models, /etc/probewise/map.toml]
    volumes:
      - ./map.toml:/etc/probewise/map.toml:ro
      - probewise-store:/var/lib/probewise

  # The engine's socket is root on the host. Only the agent has it, and only `container` checks need it.
  probewise-agent:
    <<: *probewise
    command: [agent, --config, /etc/probewise/map.toml]
    group_add: ["${DOCKER_GROUP:?the number of the group that owns the socket of the container engine}"]
    volumes:
      - ./map.toml:/etc/probewise/map.toml:ro
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock

volumes:
  probewise-store:
