# A primary outside the cluster that someone else runs, reached over verified TLS.
#
# Tailrace needs no superuser there (docs/managed.md). As the service's administrator, run once:
#
#   tailrace setup --print --role tailrace | psql ADMIN_URI -f - -c "ALTER ROLE tailrace PASSWORD 'PASSWORD'"
#
# Have the provider set wal_level = logical and max_slot_wal_keep_size, and admit the cluster's addresses. Use the
# server's own address, not a pooler's. `tailrace check` tests each requirement, and changes nothing.
#
#   kubectl create secret generic shop-primary-ca --from-file=ca.crt=PROVIDER_CA_FILE
#   kubectl create secret generic shop-primary --from-file=uri=FILE --from-file=passwords=USERS_FILE
#
# USERS_FILE has a line user:password for each user of the replica. FILE holds:
#
#   postgres://tailrace:PASSWORD@db.example.com/shop?sslmode=verify-full&sslrootcert=/etc/tailrace/source/ca.crt
#
# If a public authority signed the server's certificate, use sslrootcert=system and leave out tlsSecretRef.
apiVersion: tailrace.dev/v1alpha1
kind: ReplicaDatabase
metadata:
  name: shop
spec:
  source:
    uriSecretRef: {name: shop-primary, key: uri}
    tlsSecretRef: {name: shop-primary-ca}
    passwordsSecretRef: {name: shop-primary, key: passwords}
  replicas: 2
  # Fewer COPY commands at once, for a server that limits its connections or its I/O.
  copyWorkers: 2
  storage: {size: 50Gi}
