# A replica with its own resources and machines, a proxy, a certificate from cert-manager, NetworkPolicies and autoscaling.
# It needs cert-manager, a metrics server, Kubernetes 1.23 or later, and the Secret of minimal.yaml.
#
# Apply it in the namespace `production`, or change that word in the certificate's names.
apiVersion: tailrace.dev/v1alpha1
kind: ReplicaDatabase
metadata:
  name: shop
spec:
  source:
    uriSecretRef: {name: shop-primary, key: uri}
  # No `replicas`: applying this file again would undo the autoscaler's choice.
  storage: {size: 200Gi}
  tables:
    exclude: ["public.audit_*"]
  maxLag: 2m
  extentCacheSize: 8Gi
  postgresql:
    parameters: {work_mem: 32MB, statement_timeout: 5min}
  ingest:
    resources:
      requests: {cpu: "2", memory: 4Gi}
      limits: {memory: 4Gi}
    nodeSelector: {example.com/pool: databases}
    tolerations:
    - {key: example.com/pool, value: databases, effect: NoSchedule}
  node:
    resources:
      # The extent cache is on the machine's disk.
      requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 12Gi}
      limits: {memory: 4Gi}
    nodeSelector: {example.com/pool: databases}
    tolerations:
    - {key: example.com/pool, value: databases, effect: NoSchedule}
    topologySpreadConstraints:
    - maxSkew: 1
      topologyKey: topology.kubernetes.io/zone
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels:
          app.kubernetes.io/name: tailrace
          app.kubernetes.io/instance: shop
          app.kubernetes.io/component: node
  proxy: {replicas: 2, maxLag: 5s}
  requireTls: true
  tls:
    secretRef: {name: shop-tls}
  networkPolicy:
    enabled: true
    clients:
    - podSelector:
        matchLabels: {app.kubernetes.io/name: storefront}
    monitoring:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
---
# More nodes take new connections only, so have applications' pools replace theirs from time to time.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: shop
spec:
  scaleTargetRef: {apiVersion: tailrace.dev/v1alpha1, kind: ReplicaDatabase, name: shop}
  minReplicas: 2
  maxReplicas: 10
  metrics:
  - type: Resource
    resource:
      name: cpu
      target: {type: Utilization, averageUtilization: 70}
---
# An authority for this replica alone, since its pods trust any certificate that the authority signs.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: shop-self-signed
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: shop-authority
spec:
  isCA: true
  commonName: shop-authority
  # Not shop-ca, which is the operator's name for its own.
  secretName: shop-authority
  duration: 87600h
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {kind: Issuer, name: shop-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: shop-authority
spec:
  ca: {secretName: shop-authority}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: shop-tls
spec:
  secretName: shop-tls
  commonName: shop-ro.production.svc
  dnsNames: [shop-ro.production.svc, shop-rw.production.svc, shop-ingest.production.svc]
  # Nodes and proxies show it to clients and to ingest.
  usages: [digital signature, server auth, client auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {kind: Issuer, name: shop-authority}
