{{- include "fanward.check" . }}
{{- $canSurge := semverCompare ">=1.22.0-0" .Capabilities.KubeVersion.Version }}
{{- $hasAppArmorField := semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version }}
{{- $annotations := deepCopy (default dict .Values.podAnnotations) }}
{{- if not $hasAppArmorField }}
  {{- $_ := set $annotations "container.apparmor.security.beta.kubernetes.io/fanward" "unconfined" }}
{{- end }}
{{- $capabilities := list "SYS_ADMIN" "SYS_PTRACE" "DAC_READ_SEARCH" "AUDIT_WRITE" }}
{{- $capabilities = concat $capabilities (default list .Values.extraCapabilities) | uniq }}
# docs/reference/deployment.md says what each privilege and mount is for.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fanward
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "fanward.labels" dict | nindent 4 }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fanward}
  updateStrategy:
    type: RollingUpdate
    {{- if $canSurge }}
    # The old sensor leaves when the new one is ready, which is when it has armed every container.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- else }}
    # Before Kubernetes 1.22, a DaemonSet must stop a node's old pod before it starts the new one.
    rollingUpdate: {maxUnavailable: 1}
    {{- end }}
  template:
    metadata:
      labels: {{- include "fanward.labels" .Values.podLabels | nindent 8 }}
      {{- with $annotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      hostPID: true
      {{- if .Values.kubernetes.enabled }}
      serviceAccountName: fanward
      {{- end }}
      automountServiceAccountToken: {{ .Values.kubernetes.enabled }}
      # A service named fanward would set variables that the sensor could take for its own.
      enableServiceLinks: false
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
      terminationGracePeriodSeconds: 10
      containers:
        - name: fanward
          image: {{ include "fanward.image" . | quote }}
          {{- with .Values.image.pullPolicy }}
          imagePullPolicy: {{ . }}
          {{- end }}
          {{- with .Values.extraArgs }}
          args: {{- toYaml (prepend . "run") | nindent 12 }}
          {{- end }}
          env:
            {{- include "fanward.env" . | nindent 12 }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9466}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
          # Not over the port: any pod could fill that, and so have the sensor killed.
          livenessProbe:
            exec: {command: [fanward, status]}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 4
          {{- with .Values.resources }}
          # Set no CPU limit: while the sensor is throttled, guarded opens wait.
          resources: {{- toYaml . | nindent 12 }}
          {{- end }}
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [{{ join ", " $capabilities }}]
            seccompProfile: {type: RuntimeDefault}
            {{- if $hasAppArmorField }}
            appArmorProfile: {type: Unconfined}
            {{- end }}
            seLinuxOptions: {type: {{ quote .Values.seLinuxType }}}
          volumeMounts:
            - {name: host, mountPath: /host, readOnly: true, mountPropagation: HostToContainer}
            - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: true}
            - {name: state, mountPath: /var/lib/fanward}
            - {name: policy, mountPath: /etc/fanward/policy, readOnly: true}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - {name: host, hostPath: {path: /, type: Directory}}
        - {name: cgroups, hostPath: {path: /sys/fs/cgroup, type: Directory}}
        - {name: state, hostPath: {path: {{ quote .Values.stateHostPath }}, type: DirectoryOrCreate}}
        # Without the ConfigMap the pod still starts, and the sensor uses its last valid policy.
        - {name: policy, configMap: {name: fanward-policy, optional: true}}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
