apiVersion: apps/v1
kind: Deployment
metadata:
  name: orthofit-worker
spec:
  replicas: 4
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: orthofit
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels: *labels
      annotations:
        cluster-autoscaler.kubernetes.io/safe-to-evict: "true"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # A worker keeps nothing, and hands its leases back within a second of SIGTERM.
      terminationGracePeriodSeconds: 10
      tolerations:
        - {key: cloud.google.com/gke-spot, operator: Exists, effect: NoSchedule}
        - {key: kubernetes.azure.com/scalesetpriority, operator: Equal, value: spot, effect: NoSchedule}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: *labels}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: orthofit
          args: [worker]
          env:
            - {name: ORTHOFIT_MASTER, value: "http://orthofit-master:8700"}
            - {name: no_proxy, value: orthofit-master}
            - {name: ORTHOFIT_WORKER_TOKEN_FILE, value: /run/tokens/worker}
            - {name: ORTHOFIT_LOG_JSON, value: "true"}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tokens, mountPath: /run/tokens, readOnly: true}
      volumes:
        - name: tokens
          secret:
            secretName: orthofit-tokens
            items:  # the owner's token stays away from workers
              - {key: worker, path: worker}
