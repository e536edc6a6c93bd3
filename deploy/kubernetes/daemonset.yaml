# `cargo xtask manifests` makes this file from deploy/helm/fanward.
# docs/reference/deployment.md says what each privilege and mount is for.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fanward
  namespace: "fanward"
  labels:
    app.kubernetes.io/name: fanward
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fanward}
  updateStrategy:
    type: RollingUpdate
    # The old sensor leaves when the new one is ready, which is when it has armed every container.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: fanward
    spec:
      hostPID: true
      serviceAccountName: fanward
      automountServiceAccountToken: true
      # A service named fanward would set variables that the sensor could take for its own.
      enableServiceLinks: false
      priorityClassName: "system-node-critical"
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      terminationGracePeriodSeconds: 10
      containers:
        - name: fanward
          image: "localhost/fanward:0.2.0"
          imagePullPolicy: IfNotPresent
          env:
            - {name: FANWARD_POLICY, value: /etc/fanward/policy}
            - {name: FANWARD_HOST_ROOT, value: /host}
            - {name: FANWARD_METRICS_LISTEN, value: "0.0.0.0:9466"}
            - name: FANWARD_NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - {name: FANWARD_KUBERNETES, value: "true"}
            - {name: FANWARD_NAMESPACE_RULE_LIMIT, value: "256"}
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
          # Set no CPU limit: while the sensor is throttled, guarded opens wait.
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 100m
              memory: 96Mi
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [SYS_ADMIN, SYS_PTRACE, DAC_READ_SEARCH, AUDIT_WRITE]
            seccompProfile: {type: RuntimeDefault}
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: "spc_t"}
          volumeMounts:
            - {name: host, mountPath: /host, readOnly: true, mountPropagation: HostToContainer}
            - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: true}
            - {name: state, mountPath: /var/lib/fanward}
            - {name: policy, mountPath: /etc/fanward/policy, readOnly: true}
      volumes:
        - {name: host, hostPath: {path: /, type: Directory}}
        - {name: cgroups, hostPath: {path: /sys/fs/cgroup, type: Directory}}
        - {name: state, hostPath: {path: "/var/lib/fanward", type: DirectoryOrCreate}}
        # Without the ConfigMap the pod still starts, and the sensor uses its last valid policy.
        - {name: policy, configMap: {name: fanward-policy, optional: true}}
