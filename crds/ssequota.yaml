# Generated from crds/src by `make crd`. Don't edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ssequotas.tidegate.dev
spec:
  group: tidegate.dev
  names:
    kind: SseQuota
    plural: ssequotas
    singular: ssequota
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.used.channels
      name: Channels
      type: integer
    - jsonPath: .spec.channels
      name: Max-Channels
      type: integer
    - jsonPath: .status.used.storage
      name: Storage
      type: string
    - jsonPath: .spec.storage
      name: Max-Storage
      type: string
    - jsonPath: .status.used.subscribers
      name: Subscribers
      type: integer
    - jsonPath: .spec.subscribers
      name: Max-Subscribers
      type: integer
    - jsonPath: .spec.eventsPerSecond
      name: Max-Events/s
      priority: 1
      type: integer
    - jsonPath: .spec.bytesPerSecond
      name: Max-Bytes/s
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Limits on a namespace's SseChannels. With several, the lowest value of each field counts.
        properties:
          spec:
            default: {}
            description: The most that the namespace's channels may use together. An absent field sets no limit, and 0 allows none.
            properties:
              bytesPerSecond:
                description: How many bytes a second may be published through each gateway, with a burst of one full batch.
                maxLength: 64
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size from 0 to 1Pi, such as 4096, 256Ki or 1.5M
                  rule: "type(self) == int ? self >= 0 && self <= 1125899906842624 : self.matches('^[0-9]{1,18}([.][0-9]{1,3})?([kMGTP]|[KMGTP]i|[eE][0-9]{1,2})?$') && !quantity(self).isGreaterThan(quantity('1125899906842624'))"
              channels:
                description: How many channels may be served. A JetStream stream that a deleted channel has left behind counts as one.
                format: int32
                maximum: 2000000000.0
                minimum: 0.0
                type: integer
              eventsPerSecond:
                description: How many events a second may be published through each gateway, with a burst of one full batch.
                format: int32
                maximum: 2000000000.0
                minimum: 0.0
                type: integer
              storage:
                description: How many bytes their JetStream streams may reserve, on all replicas. Retained ones count too.
                maxLength: 64
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size from 0 to 1Pi, such as 4096, 256Ki or 1.5M
                  rule: "type(self) == int ? self >= 0 && self <= 1125899906842624 : self.matches('^[0-9]{1,18}([.][0-9]{1,3})?([kMGTP]|[KMGTP]i|[eE][0-9]{1,2})?$') && !quantity(self).isGreaterThan(quantity('1125899906842624'))"
              subscribers:
                description: How many subscribers they may have on each gateway.
                format: int32
                maximum: 2000000000.0
                minimum: 0.0
                type: integer
            type: object
          status:
            description: What the operator last saw.
            properties:
              retained:
                description: The JetStream streams that deleted channels have left behind, largest first, and at most 100 of them.
                items:
                  properties:
                    since:
                      description: When its channel was deleted. Where that wasn't recorded, the time of its last event.
                      format: date-time
                      type: string
                    storage:
                      description: What it reserves, on all replicas.
                      type: string
                    stream:
                      description: Its name in JetStream.
                      type: string
                  required:
                  - since
                  - storage
                  - stream
                  type: object
                type: array
              used:
                description: What the namespace uses. It may lag by some seconds.
                properties:
                  channels:
                    description: The channels that have been let in, and the retained JetStream streams.
                    format: int64
                    type: integer
                  storage:
                    description: What their JetStream streams reserve, on all replicas.
                    type: string
                  subscribers:
                    description: The open streams on the gateway that has the most of them, since the limit is for each gateway.
                    format: int64
                    type: integer
                required:
                - channels
                - storage
                - subscribers
                type: object
            type: object
        required:
        - spec
        title: SseQuota
        type: object
    served: true
    storage: true
    subresources:
      status: {}
