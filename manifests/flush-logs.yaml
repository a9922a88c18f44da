# The shipper reads the log every 2 s, so it would miss the report's last line.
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
          command: [sh, -c, "sleep 1; echo the last line > /logs/report"]
          volumeMounts: [{name: logs, mountPath: /logs}]
        - name: shipper
          image: busybox:stable
          command: [sh, -c, "while sleep 2; do cat /logs/report; done"]
          volumeMounts: [{name: logs, mountPath: /logs}]
      volumes:
        - {name: logs, emptyDir: {}}
