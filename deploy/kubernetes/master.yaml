apiVersion: v1
kind: Service
metadata:
  name: orthofit-master
spec:
  selector:
    app.kubernetes.io/name: orthofit
    app.kubernetes.io/component: master
  ports:
    - name: http
      port: 8700
      targetPort: http
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: orthofit-master
spec:
  serviceName: orthofit-master
  replicas: 1  # a state folder has one master
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: orthofit
      app.kubernetes.io/component: master
  template:
    metadata:
      labels: *labels
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8700"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would add ORTHOFIT_* variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: master
          image: orthofit
          args: [master, --host, 0.0.0.0, --state, /srv/state]
          env:
            - {name: ORTHOFIT_PORT, value: "8700"}
            - {name: ORTHOFIT_OWNER_TOKEN_FILE, value: /run/tokens/owner}
            - {name: ORTHOFIT_WORKER_TOKEN_FILE, value: /run/tokens/worker}
            - {name: ORTHOFIT_LOG_JSON, value: "true"}
          ports:
            - {name: http, containerPort: 8700}  # to move the port, change it here alone
          startupProbe:
            # Unlike httpGet, this works whether or not the master serves TLS.
            exec: &health {command: [python, -m, orthofit.common.health]}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          readinessProbe: {exec: *health, periodSeconds: 5, timeoutSeconds: 5}
          livenessProbe: {exec: *health, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /srv/state}
            - {name: tokens, mountPath: /run/tokens, readOnly: true}
      volumes:
        - name: tokens
          secret: {secretName: orthofit-tokens}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
