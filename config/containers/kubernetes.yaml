# Probewise inside a cluster. Push the image from `make image` to your registry, and name it below. Then:
#
#   kubectl apply -f kubernetes.yaml
#   kubectl get deployments,statefulsets,daemonsets,services,configmaps -o yaml | probewise discover - > map.toml
#   kubectl create configmap probewise --from-file=map.toml --dry-run=client -o yaml | kubectl replace -f -
#   kubectl rollout restart deployment/probewise
#   kubectl port-forward deployment/probewise 7451 7452
#
# It listens only inside its pod. To take alerts, give it credentials and a Service: see docs/security.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: probewise
data:
  map.toml: |
    name = "cluster"

    [[components]]
    name = "dns"
    checks = [{ kind = "dns", query = "kubernetes.default" }]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: probewise
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: probewise
spec:
  # One daemon at a time may have the SQLite file.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app: probewise
  template:
    metadata:
      labels:
        app: probewise
    spec:
      automountServiceAccountToken: false
      # A Service called probewise would otherwise set variables that the daemon takes for its settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: daemon
          image: registry.example.org/probewise
          args: [serve, --models, /etc/probewise/map.toml]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: map, mountPath: /etc/probewise }
            - { name: store, mountPath: /var/lib/probewise }
        - name: agent
          image: registry.example.org/probewise
          args: [agent, --config, /etc/probewise/map.toml]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: map, mountPath: /etc/probewise }
      volumes:
        - name: map
          configMap:
            name: probewise
        - name: store
          persistentVolumeClaim:
            claimName: probewise
