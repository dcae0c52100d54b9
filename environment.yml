# conda env create -f environment.yml, from the root of a clone. pyproject.toml has the versions.
name: dask-sketch
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --editable .[notebook,s3]
