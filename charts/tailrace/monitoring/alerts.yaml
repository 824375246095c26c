# Each key is one of monitoring.prometheusRule.alerts in the values, and <name> in an expression is its setting
# of that name. <watched> selects the replicas of this release.

lag:
  alert: TailraceLagging
  expr: max by (replica_namespace, replica) (tailrace_lag_seconds{<watched>}) > <seconds>
  summary: "{{ $labels.replica_namespace }}/{{ $labels.replica }} is {{ $value | humanizeDuration }} behind its primary."
  description: >-
    Nodes stop being ready once they are maxLag behind. See `kubectl tailrace status`. If it shows no fault,
    give the ingest pod more CPU or a faster volume.

nodeLag:
  alert: TailraceNodeLagging
  expr: >-
    max by (replica_namespace, replica, pod) (tailrace_node_lag_seconds{<watched>}) > <seconds>
    unless on (replica_namespace, replica) tailrace_lag_seconds{<watched>} > <seconds>
  summary: "The node {{ $labels.replica_namespace }}/{{ $labels.pod }} is {{ $value | humanizeDuration }} behind."
  description: >-
    Ingest reports no such lag. Check that the ingest pod runs, that the node can reach it, and that the node
    has enough CPU. A node keeps nothing that lasts, so its pod can be deleted.

heldWal:
  alert: TailraceHoldingWal
  expr: max by (replica_namespace, replica) (tailrace_retained_wal_bytes{<watched>}) > <gibibytes> * 2^30
  summary: "The primary keeps {{ $value | humanize1024 }}B of WAL for {{ $labels.replica_namespace }}/{{ $labels.replica }}."
  description: >-
    This can fill the primary's disk. See `kubectl tailrace status` for a fault, and end any long transaction on
    the primary. Set max_slot_wal_keep_size there to bound it. Deleting the replica frees it all.

failedTable:
  alert: TailraceTableFailed
  expr: max by (replica_namespace, replica) (tailrace_tables{<watched>, state="failed"}) > 0
  summary: "{{ $labels.replica_namespace }}/{{ $labels.replica }} cannot copy {{ $value }} of its tables."
  description: >-
    Queries of those tables fail. status.tablesInTrouble of the ReplicaDatabase says why. Fix the cause, and
    the copy is tried again, or list the table in tables.exclude.

stuckCopy:
  alert: TailraceCopyStuck
  expr: >-
    sum by (replica_namespace, replica) (tailrace_tables{<watched>, state=~"copying|resyncing"}) > 0
    unless on (replica_namespace, replica) increase(tailrace_copied_rows_total{<watched>}[5m]) > 0
  summary: "{{ $labels.replica_namespace }}/{{ $labels.replica }} has tables to copy, and no row arrives."
  description: >-
    `kubectl tailrace status` names the tables. Look in the primary's pg_stat_activity for a lock or an old
    transaction that the sessions named tailrace wait for.

longCopy:
  alert: TailraceCopyNotEnding
  expr: sum by (replica_namespace, replica) (tailrace_tables{<watched>, state=~"copying|resyncing"}) > 0
  summary: "{{ $labels.replica_namespace }}/{{ $labels.replica }} has been copying tables for a long time."
  description: >-
    See `kubectl tailrace status --watch`. A copy starts over each time that DDL on the primary waits for its
    table, so pause such jobs. If it is only slow, raise copyWorkers.

disk:
  alert: TailraceVolumeFilling
  expr: >-
    min by (replica_namespace, replica)
    (100 * tailrace_volume_available_bytes{<watched>} / tailrace_volume_size_bytes{<watched>}) < <percentFree>
  summary: 'The volume of {{ $labels.replica_namespace }}/{{ $labels.replica }} has {{ printf "%.0f" $value }}% free.'
  description: >-
    Once it is full the replica stops following, and the primary keeps WAL. Raise storage.size of the
    ReplicaDatabase.

fault:
  alert: TailraceFault
  expr: max by (replica_namespace, replica, kind) (tailrace_fault{<watched>}) == 1
  summary: "{{ $labels.replica_namespace }}/{{ $labels.replica }} has the fault {{ $labels.kind }}."
  description: >-
    Most faults stop the replica from following, and the primary then keeps WAL. status.faults of the
    ReplicaDatabase has the cause and the fix.

notReady:
  alert: TailraceNotReady
  expr: >-
    max by (replica_namespace, replica) (tailrace_operator_replica_ready{<watched>}) == 0
    unless on (replica_namespace, replica) tailrace_operator_replica_suspended{<watched>} == 1
  summary: "{{ $labels.replica_namespace }}/{{ $labels.replica }} is not ready."
  description: >-
    `kubectl describe replicadatabase` shows the condition Ready with its cause and fix. A new replica is not
    ready until its first copy is in.

suspended:
  alert: TailraceSuspended
  expr: max by (replica_namespace, replica) (tailrace_operator_replica_suspended{<watched>}) == 1
  summary: "{{ $labels.replica_namespace }}/{{ $labels.replica }} is suspended, and its slot holds WAL."
  description: >-
    The primary keeps all the WAL written since, and Tailrace cannot measure it meanwhile. Set suspend to false,
    or delete the replica.

certificate:
  alert: TailraceCertificateExpiring
  expr: >-
    min by (replica_namespace, replica) (tailrace_operator_certificate_expiry_timestamp_seconds{<watched>})
    - time() < <days> * 86400
  summary: "The certificate of {{ $labels.replica_namespace }}/{{ $labels.replica }} is near its end, or past it."
  description: >-
    Without it, nodes cannot connect to ingest. If tls.secretRef is set, renew the certificate in that Secret.
    Otherwise the condition CredentialsCurrent says what holds up the operator's renewal.

noLeader:
  alert: TailraceOperatorDown
  ofTheOperator: true
  expr: absent(tailrace_operator_leader{namespace="<releaseNamespace>"} == 1)
  summary: No Tailrace operator leads.
  description: >-
    Replicas keep serving, but changes, deletions and renewals wait, and the alerts on readiness, suspension and
    certificates cannot fire. See `kubectl describe pods --selector app.kubernetes.io/name=tailrace-operator`.

detachFailed:
  alert: TailraceSlotLeftBehind
  ofTheOperator: true
  expr: sum(increase(tailrace_operator_detach_failures_total{namespace="<releaseNamespace>"}[6h])) > 0
  summary: A deleted replica may have left its slot, for which the primary keeps WAL.
  description: >-
    `kubectl get events --all-namespaces --field-selector reason=DetachFailed` has the SQL to run, and so has the
    operator's log. This alert ends after six hours, whether or not the slot is gone.
