# An agent for the Open vSwitch bridge of each node that has the label flowme/agent=true.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: flowme-agent
spec:
  # With a surge, the old agent would be superseded, be restarted, and supersede the new one.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 10%}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: flowme
      app.kubernetes.io/component: agent
  template:
    metadata:
      labels: *labels
    spec:
      nodeSelector:
        flowme/agent: "true"
      automountServiceAccountToken: false
      # These would be variables that start with FLOWME_, as the settings do.
      enableServiceLinks: false
      securityContext:
        # The owner of the bridge's socket. Where Open vSwitch does not run as root, give its user here.
        runAsUser: 0
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: flowme:0.1.0
          args: [agent]
          envFrom:
            - configMapRef: {name: flowme}
          env:
            - name: FLOWME_SWITCH
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: FLOWME_OVS
              value: br-int
            # With "true" it counts packets in a probe, which needs no further right. Otherwise it only reads the bridge.
            - name: FLOWME_PROBE
              value: "false"
          ports:
            - {name: http, containerPort: 7170}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /etc/flowme, readOnly: true}
            - {name: openvswitch, mountPath: /var/run/openvswitch, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: flowme-agent}
        - name: openvswitch
          hostPath: {path: /var/run/openvswitch, type: Directory}
