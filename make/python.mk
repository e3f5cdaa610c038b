# The Python package for backends.
.PHONY: python-dist python-test

PYTHON_WHEEL = $(DIST)/tidegate-$(VERSION)-py3-none-any.whl
PYTHON_SDIST = $(DIST)/tidegate-$(VERSION).tar.gz

# The environment for one of python/requirements/*.txt. Its name changes with that file.
python_venv = $(CACHE)/python-package-$(firstword $(shell cksum <python/requirements/$(1).txt))/$(1)
PYTHON_BUILD_VENV := $(call python_venv,build)
PYTHON_TEST_VENV := $(call python_venv,test)
PYTHON_PUBLISH_VENV := $(call python_venv,publish)

$(addsuffix /installed,$(PYTHON_BUILD_VENV) $(PYTHON_TEST_VENV) $(PYTHON_PUBLISH_VENV)):
	python3 -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check -r python/requirements/$(notdir $(@D)).txt
	touch $@

# The wheel is built from the sdist, which proves that one whole.
python-dist: $(PYTHON_BUILD_VENV)/installed
	$(PYTHON_BUILD_VENV)/bin/python -m build --no-isolation --outdir "$(DIST)" python

# ARGS goes to pytest, such as ARGS='-k stop'.
python-test: build python-dist $(PYTHON_TEST_VENV)/installed
	tests/tools/install.sh nats
	$(PYTHON_TEST_VENV)/bin/pip install --quiet --disable-pip-version-check --force-reinstall --no-deps "$(PYTHON_WHEEL)"
	$(PYTHON_TEST_VENV)/bin/pip check --disable-pip-version-check
	CARGO_TARGET_DIR=$(abspath $(CARGO_TARGET_DIR)) $(PYTHON_TEST_VENV)/bin/python -B -m pytest -p no:cacheprovider python/tests $(ARGS)
