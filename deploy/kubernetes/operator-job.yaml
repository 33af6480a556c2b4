# The image's own study, on a cluster that the Dask operator starts for it and then removes.
# To resume one that failed, delete it and apply it again. The journal is kept.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: study
  namespace: lipquant
spec:
  job:
    spec:
      restartPolicy: Never  # so that a bad study ends, and the operator frees its workers
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      automountServiceAccountToken: false
      containers:
        - name: study
          image: lipquant-dask:0.4.0
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          args: [lipquant, run, $(STUDY), --scheduler, $(DASK_SCHEDULER_ADDRESS), --connect, "600",
                 --journal, $(JOURNAL), --json]
          env:  # the operator adds DASK_SCHEDULER_ADDRESS
            - {name: STUDY, value: /study/study.toml}
            - {name: JOURNAL, value: /journals/study.journal.jsonl}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: journals, mountPath: /journals}
      volumes:
        - name: journals
          persistentVolumeClaim: {claimName: journals}
  cluster:
    spec:
      scheduler:
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: lipquant-dask:0.4.0
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              args: [dask, scheduler, --host, $(LISTEN), --port, $(PORT), --dashboard-address, "$(LISTEN):$(HTTP_PORT)"]
              env:
                - {name: LISTEN, value: 0.0.0.0}  # the pod's address for workers, and its loopback for port-forward
                - {name: PORT, value: "8786"}
                - {name: HTTP_PORT, value: "8787"}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 1Gi}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              livenessProbe:
                httpGet: {port: http-dashboard, path: /health}
                initialDelaySeconds: 30
                timeoutSeconds: 10
                failureThreshold: 12
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: study, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 4
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: lipquant-dask:0.4.0
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "1",
                     --host, $(POD_IP), --dashboard-address, "$(POD_IP):$(HTTP_PORT)"]
              env:  # the operator adds DASK_SCHEDULER_ADDRESS and DASK_WORKER_NAME
                - name: POD_IP
                  valueFrom: {fieldRef: {fieldPath: status.podIP}}
                - {name: HTTP_PORT, value: "8788"}
              ports:
                - {name: http-dashboard, containerPort: 8788, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 2Gi}
              readinessProbe:  # and no liveness probe, which could end a worker that is deep in a call
                httpGet: {port: http-dashboard, path: /health}
