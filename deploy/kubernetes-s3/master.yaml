# Only the master has the store's credentials.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: orthofit-master
spec:
  template:
    spec:
      serviceAccountName: orthofit-master
      containers:
        - name: master
          envFrom:
            - secretRef: {name: orthofit-store}
