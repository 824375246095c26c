apiVersion: v2
name: tailrace
description: Elastic read replicas for PostgreSQL
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [postgresql, replication, operator]
