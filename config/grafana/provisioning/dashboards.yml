# For /etc/grafana/provisioning/dashboards/.
apiVersion: 1
providers:
  - name: probewise
    type: file
    options:
      path: /usr/share/probewise/grafana/probewise.json
