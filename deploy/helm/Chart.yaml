apiVersion: v2
name: leasehold
description: A lock service that keeps fencing-token leases in Postgres
type: application
version: 0.1.2
appVersion: 0.1.2
kubeVersion: ">=1.27.0-0"
