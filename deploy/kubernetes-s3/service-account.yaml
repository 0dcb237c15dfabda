# The account to give a cloud role to. Workers run as the namespace's default account, which must have none.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: orthofit-master
  # For IAM roles for service accounts (IRSA). EKS Pod Identity needs no annotation.
  # annotations:
  #   eks.amazonaws.com/role-arn: arn:aws:iam::ACCOUNT:role/ROLE
automountServiceAccountToken: false
