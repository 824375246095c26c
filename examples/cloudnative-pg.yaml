# A primary that CloudNativePG runs, and a replica of it in the same namespace.
#
# Give the two different names: each operator makes a Service NAME-ro and a Secret NAME-ca.
#
# The chart's worker.postgresVersions must list the major version that the Cluster runs.
#
# Unless the standbys keep logical slots, a failover or switchover leaves ours behind. The replica then copies all
# tables again, while its nodes answer at their last version. See docs/faults.md.
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: shop-db
spec:
  instances: 2
  # Tailrace connects as a superuser. This makes the Secret shop-db-superuser.
  enableSuperuserAccess: true
  bootstrap:
    initdb: {database: shop, owner: shop}
  postgresql:
    # wal_level is logical by default.
    parameters:
      # A stopped replica then loses its slot before the primary runs out of space.
      max_slot_wal_keep_size: 20GB
  storage: {size: 50Gi}
---
apiVersion: tailrace.dev/v1alpha1
kind: ReplicaDatabase
metadata:
  name: shop
spec:
  source:
    uriSecretRef: {name: shop-db-superuser, key: uri}
    # That URI's database is "*".
    database: shop
    # It has no sslmode either, so the connection is encrypted but the primary's certificate is not checked.
    # To check it, put this URI in a Secret of your own, name that above, and add the line below.
    #   postgres://postgres:PASSWORD@shop-db-rw/shop?sslmode=verify-full&sslrootcert=/etc/tailrace/source/ca.crt
    # shop-db-ca also holds the authority's key, which the ingest pod can then read.
    # tlsSecretRef: {name: shop-db-ca}
  replicas: 2
  storage: {size: 50Gi}
