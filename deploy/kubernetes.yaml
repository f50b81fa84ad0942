# Build the image from deploy/Dockerfile, then:
#   kubectl create secret generic hotfield --from-literal=upstream='mongodb://...'
#   kubectl apply -f deploy/kubernetes.yaml
# For GPUs, use the image's cuda target and add nvidia.com/gpu to the limits.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hotfield
spec:
  # A proxy vouches only for the writes that it relayed, so clients must all reach the same one.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app: hotfield
  template:
    metadata:
      labels:
        app: hotfield
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9727"
    spec:
      terminationGracePeriodSeconds: 40
      enableServiceLinks: false
      automountServiceAccountToken: false
      containers:
        - name: hotfield
          image: hotfield
          imagePullPolicy: IfNotPresent
          env:
            - name: HOTFIELD_UPSTREAM
              valueFrom:
                secretKeyRef:
                  name: hotfield
                  key: upstream
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: HOTFIELD_ADVERTISE
              value: hotfield.$(NAMESPACE).svc:27027
            - name: HOTFIELD_MAX_MEMORY
              value: 3Gi
          ports:
            - { name: primary, containerPort: 27027 }
            - { name: secondary-1, containerPort: 27028 }
            - { name: secondary-2, containerPort: 27029 }
            - { name: metrics, containerPort: 9727 }
          resources:
            requests: { cpu: "2", memory: 4Gi }
            limits: { memory: 4Gi }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 5
            failureThreshold: 36
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 6
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 6
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: kernels, mountPath: /var/cache/hotfield }
      volumes:
        - name: kernels
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: hotfield
spec:
  selector:
    app: hotfield
  ports:
    - { name: primary, port: 27027 }
    - { name: secondary-1, port: 27028 }
    - { name: secondary-2, port: 27029 }
