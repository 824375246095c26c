# A primary, and a pod to run psql in. The worker's image has all that both need.
apiVersion: v1
kind: Service
metadata: {name: primary}
spec:
  selector: {app: primary}
  ports: [{port: 5432}]
---
apiVersion: v1
kind: Pod
metadata:
  name: primary
  labels: {app: primary}
spec:
  terminationGracePeriodSeconds: 1
  containers:
  - name: postgres
    image: "@IMAGE@"
    env: [{name: PASSWORD, value: "@PASSWORD@"}]
    command:
    - bash
    - -ec
    - |
      export PATH=/usr/lib/postgresql/15/bin:$PATH PGDATA=/tmp/data
      initdb --locale=en_US.UTF-8 --auth=scram-sha-256 --no-sync --pwfile=<(echo "$PASSWORD")
      echo 'host all all all scram-sha-256' >>$PGDATA/pg_hba.conf
      exec postgres -c listen_addresses='*' -c wal_level=logical -c shared_preload_libraries=pg_stat_statements
    readinessProbe:
      tcpSocket: {port: 5432}
      periodSeconds: 1
---
apiVersion: v1
kind: Pod
metadata: {name: client}
spec:
  terminationGracePeriodSeconds: 1
  containers:
  - name: client
    image: "@IMAGE@"
    command: [sleep, infinity]
    env:
    - {name: PGPASSWORD, value: "@PASSWORD@"}
    - {name: PGCONNECT_TIMEOUT, value: "10"}
