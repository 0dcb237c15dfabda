# The manifests of ../kubernetes, with the blocks in an object store.
# The Secret `orthofit-store`, with ORTHOFIT_STORE and the AWS_ variables, is yours to create: see docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../kubernetes
  - network-policy.yaml
  - service-account.yaml
patches:
  - path: master.yaml
