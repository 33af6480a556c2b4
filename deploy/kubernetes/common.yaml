# Apply this first, whichever way you run.
apiVersion: v1
kind: Namespace
metadata:
  name: lipquant
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# The driver may move to any worker, so all of them mount the journals. User 1000 must be able to write
# there, and most storage drivers do not apply fsGroup to a ReadWriteMany volume.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: journals
  namespace: lipquant
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Gi
---
# Whoever reaches a scheduler can run code on it. Only this namespace and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: own-namespace-only
  namespace: lipquant
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
