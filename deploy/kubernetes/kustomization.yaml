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
    newTag: 0.2.0
# The master's containerPort, in master.yaml, is copied to every other place that names the port.
replacements:
  - source:
      kind: StatefulSet
      fieldPath: spec.template.spec.containers.[name=master].ports.[name=http].containerPort
    targets:
      - select: {kind: StatefulSet}
        fieldPaths:
          - spec.template.spec.containers.[name=master].env.[name=ORTHOFIT_PORT].value
          - spec.template.metadata.annotations.[prometheus.io/port]
      - select: {kind: Service}
        fieldPaths: ["spec.ports.[name=http].port"]
      - select: {kind: NetworkPolicy, name: orthofit-master}
        fieldPaths: [spec.ingress.0.ports.0.port]
      - select: {kind: NetworkPolicy, name: orthofit-worker}
        fieldPaths: [spec.egress.0.ports.0.port]
      - select: {kind: Deployment}
        fieldPaths: ["spec.template.spec.containers.[name=worker].env.[name=ORTHOFIT_MASTER].value"]
        options: {delimiter: ":", index: 2}
