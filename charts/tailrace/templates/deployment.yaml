apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "tailrace.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tailrace.labels" . | nindent 4 }}
spec:
  # Two operators of different versions would undo each other's work.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "tailrace.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tailrace.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "tailrace.name" . | quote }}
      enableServiceLinks: false
      {{- with .Values.operator.image.pullSecrets }}
      imagePullSecrets:
      {{- range . }}
      - name: {{ quote . }}
      {{- end }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
      - name: operator
        image: {{ include "tailrace.image" (list .Values.operator.image .Chart) | quote }}
        imagePullPolicy: {{ .Values.operator.image.pullPolicy | quote }}
        args:
        - run
        - --metrics-listen=0.0.0.0:9187
        - {{ print "--worker-image=" (include "tailrace.image" (list .Values.worker.image .Chart)) | quote }}
        - {{ print "--worker-pull-policy=" .Values.worker.image.pullPolicy | quote }}
        {{- range .Values.worker.image.pullSecrets }}
        - {{ print "--worker-pull-secret=" . | quote }}
        {{- end }}
        {{- with .Values.watchNamespace }}
        - {{ print "--namespace=" . | quote }}
        {{- end }}
        ports:
        - {name: metrics, containerPort: 9187, protocol: TCP}
        livenessProbe:
          httpGet: {path: /healthz, port: metrics}
          timeoutSeconds: 5
          failureThreshold: 6
        readinessProbe:
          httpGet: {path: /readyz, port: metrics}
          periodSeconds: 3
          timeoutSeconds: 5
        resources: {{- toYaml .Values.operator.resources | nindent 10 }}
        terminationMessagePolicy: FallbackToLogsOnError
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
