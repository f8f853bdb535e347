# Run one of these for a prefix. Kubernetes restarts a superseded server without end, so two would take turns.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: flowme-server
spec:
  # FLOWME_PEERS below must name as many.
  replicas: 2
  serviceName: flowme-peers
  # No process is ready until all are there.
  podManagementPolicy: Parallel
  # Peers refuse another version or other settings, so a rolling update would stall. Delete all the pods at once.
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: flowme
      app.kubernetes.io/component: server
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      # These would be variables that start with FLOWME_, as the settings do.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: flowme:0.1.0
          args: [serve]
          envFrom:
            - configMapRef: {name: flowme}
          env:
            - name: FLOWME_PEERS
              value: flowme-server-0.flowme-peers:7171,flowme-server-1.flowme-peers:7171
            - name: FLOWME_INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: FLOWME_SECRET_FILE
              value: /etc/flowme/secret
            - name: FLOWME_WORKERS
              value: "2"
          ports:
            - {name: http, containerPort: 7170}
            - {name: peers, containerPort: 7171}
          # The port closes for a moment when the process starts over, which must not get it killed.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /etc/flowme, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: flowme-server, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: flowme-peers
spec:
  clusterIP: None
  # The processes must find each other to become ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: flowme
    app.kubernetes.io/component: server
  ports:
    - {name: peers, port: 7171, targetPort: peers}
---
apiVersion: v1
kind: Service
metadata:
  name: flowme
spec:
  selector:
    app.kubernetes.io/name: flowme
    app.kubernetes.io/component: server
  ports:
    - {name: http, port: 7170, targetPort: http}
---
# The peers' traffic is not encrypted, so their port is open only to each other.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: flowme-server
spec:
  podSelector: &servers
    matchLabels:
      app.kubernetes.io/name: flowme
      app.kubernetes.io/component: server
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
    - ports: [{port: peers}]
      from: [{podSelector: *servers}]
