apiVersion: v2
name: lipquant
description: A Dask cluster for lipquant-dask, with mutual TLS and a volume for journals
version: 0.5.0
appVersion: 0.5.0
kubeVersion: ">=1.27.0-0"
