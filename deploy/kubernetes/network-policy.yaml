# The master hears from workers and from pods labelled orthofit-access=true, and calls nobody.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: orthofit-master
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: orthofit, app.kubernetes.io/component: master}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: orthofit, app.kubernetes.io/component: worker}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {orthofit-access: "true"}
      ports:
        - {port: 8700, protocol: TCP}
---
# Workers hear from nobody, and reach only the master and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: orthofit-worker
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: orthofit, app.kubernetes.io/component: worker}
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: orthofit, app.kubernetes.io/component: master}
      ports:
        - {port: 8700, protocol: TCP}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
