apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distsens
spec:
  entrypoint: distsens run /volume/job.toml --out /volume/run --address auto --resume
  backoffLimit: 3 # each try gets a new cluster, and carries on from the volume
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true # between minReplicas and maxReplicas, as the run asks
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          securityContext:
            fsGroup: 1000
          containers:
            - name: head
              image: distsens
              imagePullPolicy: IfNotPresent
              resources:
                limits: { cpu: "2", memory: 8Gi }
              volumeMounts:
                - { name: volume, mountPath: /volume }
          volumes:
            - name: volume
              persistentVolumeClaim:
                claimName: distsens
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 100
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: distsens
                imagePullPolicy: IfNotPresent
                resources:
                  limits: { cpu: "8", memory: 8Gi }
      - groupName: gpus
        replicas: 0
        minReplicas: 0
        maxReplicas: 0 # raise this for a run with --device gpu
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: distsens
                imagePullPolicy: IfNotPresent
                resources:
                  limits: { cpu: "8", memory: 32Gi, nvidia.com/gpu: "1" }
