# The shipper reads the log every 3 s, so it would miss the report's last line.
apiVersion: batch/v1
kind: Job
metadata:
  name: flush-logs
spec:
  backoffLimit: 0
  template:
    metadata:
      annotations:
        tandem.job/sidecars: shipper
        delay.tandem.job/shipper: 5s
    spec:
      restartPolicy: Never
      containers:
        - name: report
          image: busybox:stable
          command: [sh, -c, "echo the last line > /logs/report"]
          volumeMounts: [{name: logs, mountPath: /logs}]
        - name: shipper
          image: busybox:stable
          command: [sh, -c, "trap 'exit 0' TERM; while sleep 3 & wait; do cat /logs/report; done"]
          volumeMounts: [{name: logs, mountPath: /logs}]
      volumes:
        - {name: logs, emptyDir: {}}
