{{- $kind := ternary "ClusterRole" "Role" (empty .Values.watchNamespace) }}
{{- /* The role lives outside the release's namespace, where another release may have the same name. */}}
{{- $role := printf "%s-%s" (include "tailrace.name" .) .Release.Namespace -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "tailrace.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tailrace.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ quote $role }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "tailrace.labels" . | nindent 4 }}
rules:
- apiGroups: [tailrace.dev]
  resources: [replicadatabases, tableresyncs]
  verbs: [get, list, watch]
- apiGroups: [tailrace.dev]
  resources: [replicadatabases/status, tableresyncs/status]
  verbs: [update]
# Some clusters ask for this of whoever makes an object that holds up its owner's deletion.
- apiGroups: [tailrace.dev]
  resources: [replicadatabases/finalizers]
  verbs: [update]
- apiGroups: [apps]
  resources: [deployments, statefulsets]
  verbs: [get, list, watch, create, patch]
- apiGroups: [""]
  resources: [configmaps, services]
  verbs: [get, list, watch, create, patch]
- apiGroups: [""]
  resources: [persistentvolumeclaims, secrets]
  verbs: [get, create, patch]
- apiGroups: [""]
  resources: [pods]
  verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ quote $role }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "tailrace.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ quote $role }}
subjects:
- kind: ServiceAccount
  name: {{ include "tailrace.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
