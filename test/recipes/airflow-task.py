"""Runs one KubernetesPodOperator, with the arguments on stdin, and writes what came of it to the file named in argv."""

import json
import sys
from types import SimpleNamespace

import pendulum
from airflow.providers.cncf.kubernetes.operators.pod import KubernetesPodOperator
from airflow.sdk import DAG

dag = DAG("recipes")
task = KubernetesPodOperator(task_id="task", dag=dag, **json.load(sys.stdin))
# A worker would give the operator this context, and store what it returns as the task's XCom.
instance = SimpleNamespace(dag_id=dag.dag_id, task_id=task.task_id, try_number=1, map_index=-1, xcom_push=lambda *_, **__: None)
context = {"dag": dag, "task": task, "ti": instance, "task_instance": instance, "run_id": "run", "logical_date": pendulum.now()}
try:
    outcome = {"xcom": task.execute(context)}
except Exception as error:
    outcome = {"error": str(error)}
with open(sys.argv[1], "w") as file:
    json.dump(outcome, file)
