# HAProxy takes 3 s to listen, and the report tries only once.
apiVersion: batch/v1
kind: Job
metadata:
  name: wait-for-proxy
spec:
  backoffLimit: 0
  template:
    metadata:
      annotations:
        tandem.job/sidecars: haproxy
        ready.tandem.job/haproxy: "8080"
    spec:
      restartPolicy: Never
      containers:
        - name: report
          image: busybox:stable
          command: [wget, -qO-, "http://127.0.0.1:8080"]
        - name: haproxy
          image: haproxy:lts
          command: [sh, -c, "sleep 3; exec haproxy -db -f /config/haproxy.cfg"]
          volumeMounts: [{name: config, mountPath: /config}]
      volumes:
        - {name: config, configMap: {name: haproxy}}
