apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: leasehold
resources:
  - postgres.yaml
  - server.yaml
images:
  # Where you pushed the image built from deploy/Dockerfile.
  - name: leasehold
    newName: registry.example.com/leasehold
    newTag: 0.1.2
