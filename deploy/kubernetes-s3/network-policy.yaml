# The master and the workers also reach DNS and the store. Narrow this to your store's addresses and port.
# The exceptions hold the node's metadata service, which would hand out the node's own role.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: orthofit-store
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: orthofit}
  policyTypes: [Egress]
  egress:
    - to:
        - ipBlock: {cidr: 0.0.0.0/0, except: [169.254.0.0/16]}
        - ipBlock: {cidr: "::/0", except: ["fe80::/10", "fd00:ec2::/32"]}
      ports:
        - {port: 443, protocol: TCP}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
# The master alone reaches the EKS Pod Identity Agent on its node. Outside EKS, this policy can go.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: orthofit-pod-identity
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: orthofit, app.kubernetes.io/component: master}
  policyTypes: [Egress]
  egress:
    - to:
        - ipBlock: {cidr: 169.254.170.23/32}
        - ipBlock: {cidr: "fd00:ec2::23/128"}
      ports:
        - {port: 80, protocol: TCP}
