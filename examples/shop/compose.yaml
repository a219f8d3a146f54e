# A toy shop, for trying Probewise: `docker compose up -d`.
# Each service is a small web server. Its one page works only if the pages in CALLS do.
x-service: &service
  image: busybox
  stop_signal: KILL
  command:
    - sh
    - -c
    - |
      mkdir -p cgi-bin
      cat > cgi-bin/page <<'END'
      #!/bin/sh
      status=200
      for url in $$CALLS; do wget -qO /dev/null "$$url/cgi-bin/page" || status=502; done
      printf 'Status: %s\r\n\r\n' $$status
      END
      chmod +x cgi-bin/page
      exec httpd -f
  healthcheck:
    test: wget -qO /dev/null http://127.0.0.1/cgi-bin/page
    interval: 5s

services:
  web:
    <<: *service
    container_name: shop-web
    environment:
      CALLS: http://api
  api:
    <<: *service
    container_name: shop-api
    environment:
      CALLS: http://db http://cache
  db:
    <<: *service
    container_name: shop-db
  cache:
    <<: *service
    container_name: shop-cache
