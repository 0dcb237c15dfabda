# The Secret `orthofit-tokens`, with the keys `owner` and `worker`, is yours to create: see docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - master.yaml
  - workers.yaml
  - network-policy.yaml
images:
  - name: orthofit
    newName: orthofit  # set this to the image in your registry
    newTag: 0.1.0
