# The Secret does not exist. A real Job should allow minutes, for its images to be pulled.
apiVersion: batch/v1
kind: Job
metadata:
  name: cannot-start
spec:
  backoffLimit: 0
  template:
    metadata:
      annotations:
        tandem.job/start-deadline: 20s
    spec:
      restartPolicy: Never
      containers:
        - name: report
          image: busybox:stable
          command: [echo, done]
          envFrom: [{secretRef: {name: missing}}]
