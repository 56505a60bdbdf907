# Two replicas on a PostgreSQL that you provide. docs/deployment.md makes the Secret and a token.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gridclear
spec:
  replicas: 2
  selector:
    matchLabels: {app: gridclear}
  template:
    metadata:
      labels: {app: gridclear}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      # Otherwise the Service's name would add GRIDCLEAR_* variables of its own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: gridclear}
      containers:
        - name: gridclear
          image: gridclear:0.2.0 # as pushed to your registry
          args: [serve, --drain-seconds, "30"]
          env:
            - name: GRIDCLEAR_DATABASE
              valueFrom:
                secretKeyRef: {name: gridclear, key: database}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: metrics, containerPort: 9464}
          # `liveness` ignores the database and the compile, which a restart would not help.
          startupProbe:
            grpc: {port: 50051, service: liveness}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            grpc: {port: 50051, service: liveness}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            grpc: {port: 50051}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: kernels, mountPath: /var/cache/gridclear}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: kernels, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: gridclear
spec:
  selector: {app: gridclear}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: kubernetes.io/h2c}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gridclear
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: gridclear}
