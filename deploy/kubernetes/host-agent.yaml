# An agent for the interfaces of each node that has the label flowme/host-agent=true.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: flowme-host-agent
spec:
  # With a surge, the old agent would be superseded, be restarted, and supersede the new one.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 10%}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: flowme
      app.kubernetes.io/component: host-agent
  template:
    metadata:
      labels: *labels
    spec:
      nodeSelector:
        flowme/host-agent: "true"
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      # These would be variables that start with FLOWME_, as the settings do.
      enableServiceLinks: false
      securityContext:
        # Kubernetes hands a capability to no other user.
        runAsUser: 0
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: flowme:0.1.0
          args: [agent]
          envFrom:
            - configMapRef: {name: flowme}
          env:
            - name: NODE
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            # The node's own name is that of its bridge.
            - name: FLOWME_SWITCH
              value: $(NODE).host
            - name: FLOWME_INTERFACE
              value: eth0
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
            capabilities: {drop: [ALL], add: [NET_ADMIN]}
          volumeMounts:
            - {name: secrets, mountPath: /etc/flowme, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: flowme-agent}
