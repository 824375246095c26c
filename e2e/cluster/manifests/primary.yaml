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
  securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
  containers:
  - name: postgres
    image: "@IMAGE@"
    securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
    env:
    - {name: PATH, value: "/usr/lib/postgresql/@MAJOR@/bin:/usr/bin:/bin"}
    - {name: PGDATA, value: /tmp/data}
    - {name: PASSWORD, value: "@PASSWORD@"}
    command:
    - bash
    - -ec
    - |
      initdb --locale=en_US.UTF-8 --auth=scram-sha-256 --no-sync --pwfile=<(echo "$PASSWORD")
      echo 'host all all all scram-sha-256' >>$PGDATA/pg_hba.conf
      # The pod, and so the data, outlasts a stop of the server.
      while sleep 0.5; do
        [ -e /tmp/down ] ||
          postgres -c listen_addresses='*' -c wal_level=logical -c shared_preload_libraries=pg_stat_statements
      done
    readinessProbe:
      tcpSocket: {port: 5432}
      periodSeconds: 1
---
apiVersion: v1
kind: Pod
metadata: {name: client}
spec:
  terminationGracePeriodSeconds: 1
  securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
  containers:
  - name: client
    image: "@IMAGE@"
    securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
    command: [sleep, infinity]
    env:
    - {name: PATH, value: "/usr/lib/postgresql/@MAJOR@/bin:/usr/bin:/bin"}
    - {name: PGUSER, value: postgres}
    - {name: PGDATABASE, value: shop}
    - {name: PGPASSWORD, value: "@PASSWORD@"}
    - {name: PGCONNECT_TIMEOUT, value: "10"}
