apiVersion: tailrace.dev/v1alpha1
kind: ReplicaDatabase
metadata: {name: shop}
spec:
  source:
    uriSecretRef: {name: shop-primary, key: uri}
  storage: {size: 1Gi}
