# A channel with runs. See docs/guides/stream-a-run.md.
apiVersion: v1
kind: Secret
metadata:
  name: jobs
  namespace: shop
stringData:
  token: change-me
---
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata:
  name: jobs
  namespace: shop
spec:
  access:
    anonymous: true
  publish:
    tokenSecretRef:
      name: jobs
      key: token
  runs: {}
  cors:
    allowedOrigins: ["http://127.0.0.1:3000"]
