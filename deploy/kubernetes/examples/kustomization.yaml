# Patterns to copy into your own manifests. They need the role `client`: the runners through their
# service account, and the others through an API key in the secret leasehold-api-key. They meet the
# restricted pod security level, so your images need a numeric user other than root.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cronjob.yaml
  - election.yaml
  - migration.yaml
  - runners.yaml
images:
  - name: leasehold
    newName: registry.example.com/leasehold
    newTag: 0.1.2
