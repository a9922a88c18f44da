// Command istio serves Istio's own injection webhook, without the rest of istiod.
// Its configuration is in /config, and ENABLE_NATIVE_SIDECARS chooses the kind of sidecar.
package main

import (
	"log"
	"net/http"

	"istio.io/istio/pilot/pkg/model"
	"istio.io/istio/pkg/config/mesh"
	"istio.io/istio/pkg/config/mesh/meshwatcher"
	"istio.io/istio/pkg/kube/inject"
	"istio.io/istio/pkg/kube/multicluster"
)

func main() {
	files, err := inject.NewFileWatcher("/config/config", "/config/values")
	if err != nil {
		log.Fatal(err)
	}
	env := model.NewEnvironment()
	env.Watcher = meshwatcher.NewTestWatcher(mesh.DefaultMeshConfig())
	mux := http.NewServeMux()
	parameters := inject.WebhookParameters{Watcher: files, Env: env, Mux: mux, MultiCluster: multicluster.NewFakeController()}
	if _, err := inject.NewWebhook(parameters); err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.ListenAndServeTLS(":8443", "/config/cert", "/config/key", mux))
}
