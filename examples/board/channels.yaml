# The board's three channels. These secrets are for your own machine alone.
apiVersion: v1
kind: Secret
metadata: { name: board, namespace: team }
stringData:
  token: change-me
  hmac: change-me-to-32-or-more-random-bytes

---
# Each user's own notifications.
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: { name: inbox, namespace: team }
spec:
  access:
    jwt:
      secretRef: { name: board, key: hmac }
      topics: ["user.{sub}"]
  publish:
    tokenSecretRef: { name: board, key: token }
  cors: { allowedOrigins: ["http://127.0.0.1:*", "http://localhost:*"] }

---
# Each project's cards, who is looking at them, and who is typing.
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: { name: projects, namespace: team }
spec:
  access:
    jwt:
      secretRef: { name: board, key: hmac }
      topics: ["cards.*", "typing.*"]
  presence:
    topics: ["cards.*"]
  transient:
    topics: ["typing.*"]
  publish:
    tokenSecretRef: { name: board, key: token }
    subscribers:
      topics: ["typing.*"] # all that a page may publish
  cors: { allowedOrigins: ["http://127.0.0.1:*", "http://localhost:*"] }

---
# The assistant's answers to each user, as runs.
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: { name: assistant, namespace: team }
spec:
  access:
    jwt:
      secretRef: { name: board, key: hmac }
      topics: ["answers.{sub}"]
  runs: { idleTimeout: 30s }
  publish:
    tokenSecretRef: { name: board, key: token }
  cors: { allowedOrigins: ["http://127.0.0.1:*", "http://localhost:*"] }
