# The one namespace whose resources the operator reconciles, and has rights in. Empty means all.
watchNamespace: ""

operator:
  image:
    repository: tailrace-operator
    # Empty means the chart's appVersion.
    tag: ""
    pullPolicy: IfNotPresent
    # Names of Secrets in the release's namespace.
    pullSecrets: []
  resources:
    requests: {cpu: 10m, memory: 64Mi}

# Ingest workers and query nodes. A change replaces their pods in every replica.
worker:
  image:
    repository: tailrace-worker
    tag: ""
    pullPolicy: IfNotPresent
    # Names of Secrets in each ReplicaDatabase's namespace.
    pullSecrets: []
