# The same lab from conda-forge:  conda env create -f environment.yml
# A test keeps this list in step with pyproject.toml.
name: labkit
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - beautifulsoup4>=4.12
  - click>=8.2
  - cloudpickle>=3.0,<4
  - greenlet>=3.0
  - ipykernel>=6.29
  - ipyparallel>=9.0.2,<10
  - ipython>=8.24,<10
  - ipywidgets>=8.1
  - jupyter_client>=8.6
  - jupyterlab>=4.2
  - latex2mathml>=3.77
  - llvmlite>=0.44
  - matplotlib-base>=3.9,<4  # `matplotlib` would bring Qt
  - mpi4py>=4.1,<4.2
  - mpich>=4.2
  - nbclient>=0.10
  - nbconvert>=7.16.6,<8
  - nbformat>=5.10
  - nbgrader>=0.9.3,<0.10
  - networkx>=3.3
  - numba>=0.61,<0.69
  - numpy>=2.0
  - pandas>=2.2,<4
  - platformdirs>=4.2
  - pooch>=1.8
  - psutil>=6.0
  - python-dateutil>=2.9
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - traitlets>=5.14
  - tzdata>=2024.1
  - mypy>=1.11
  - pytest>=8.3
  - pytest-timeout>=2.3
  - pytest-xdist>=3.6
  - pyyaml>=6.0
  - ruff>=0.6
  - pip
  - pip:
      - --editable ./conda-install  # labkit alone, so that conda's MPI stays
