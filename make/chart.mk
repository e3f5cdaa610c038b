# The chart's generated files: its copies of the CRDs, and the dashboard, which charts/dashboard builds with Grafana's SDK.
.PHONY: chart chart-lint dashboard-build

CHART_FILES := charts/tidegate/files
CHART_SOURCES := crds/ssechannel.yaml crds/ssequota.yaml charts/dashboard/build/dashboard.json
DASHBOARD_MODULES := charts/dashboard/node_modules/.package-lock.json
NODE_TOOLS := client/node_modules/.bin

dashboard-build: client/node_modules/.package-lock.json $(DASHBOARD_MODULES)
	$(NODE_TOOLS)/tsc -p charts/dashboard
	node charts/dashboard/build/dashboard.js >charts/dashboard/build/dashboard.json

chart: dashboard-build
	cp $(CHART_SOURCES) $(CHART_FILES)

chart-lint: dashboard-build
	$(NODE_TOOLS)/eslint -c client/eslint.config.js --max-warnings 0 charts/dashboard/*.ts
	$(NODE_TOOLS)/prettier --config client/.prettierrc.json --check charts/dashboard/*.ts
	@for source in $(CHART_SOURCES); do \
		copy=$(CHART_FILES)/$${source##*/}; \
		cmp -s $$source $$copy || { echo "$$copy is stale: run \`make chart\`" >&2; exit 1; }; \
	done
