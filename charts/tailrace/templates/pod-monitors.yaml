{{- $monitor := .Values.monitoring.podMonitor }}
{{- if $monitor.enabled }}
{{- $metadata := dict "root" . "namespace" .Release.Namespace "labels" $monitor.labels -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "tailrace.metadata" (set $metadata "name" (include "tailrace.name" .)) }}
spec:
  selector:
    matchLabels: {{- include "tailrace.selector" . | nindent 6 }}
  podMetricsEndpoints:
  - port: metrics
    interval: {{ quote $monitor.interval }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "tailrace.metadata" (set $metadata "name" (print .Release.Name "-workers")) }}
spec:
  namespaceSelector:
    {{- with .Values.watchNamespace }}
    matchNames: [{{ quote . }}]
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: tailrace
      app.kubernetes.io/managed-by: tailrace-operator
    matchExpressions:
    - {key: app.kubernetes.io/component, operator: In, values: [ingest, node, proxy]}
  podMetricsEndpoints:
  - port: metrics
    interval: {{ quote $monitor.interval }}
    # The labels by which the operator's own metrics name a replica.
    relabelings:
    - {action: replace, sourceLabels: [__meta_kubernetes_namespace], targetLabel: replica_namespace}
    - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_instance], targetLabel: replica}
{{- end }}
