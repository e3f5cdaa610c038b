# Each signed-in user may enter any room, and sees who else is there. See docs/guides/show-presence.md.
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata:
  name: rooms
  namespace: shop
spec:
  access:
    jwt:
      secretRef: {name: rooms, key: hmac}
      topics: ["room.*"]
  presence:
    topics: ["room.*"]
    infoClaim: profile
  publish:
    tokenSecretRef: {name: rooms, key: token}
---
apiVersion: v1
kind: Secret
metadata:
  name: rooms
  namespace: shop
stringData:
  hmac: change-me-to-32-or-more-random-bytes
  token: change-me
