// The optional compiled kernels, as a Python module. A job arrives as the bytes of its struct in `jobs.h`.

#include <Python.h>

#include "kernels.h"

namespace {

template <class Job>
PyObject* run_job(PyObject*, PyObject* arguments) {
  PyObject* packed;
  int vector_bytes, is_double, threads;
  if (!PyArg_ParseTuple(arguments, "Sipi", &packed, &vector_bytes, &is_double, &threads)) return nullptr;
  if (PyBytes_Size(packed) != sizeof(Job)) {
    PyErr_SetString(PyExc_RuntimeError, "The compiled kernels are from another version: install the package again.");
    return nullptr;
  }
  Job job;
  std::memcpy(&job, PyBytes_AsString(packed), sizeof(Job));
  bool is_out_of_memory = false;
  Py_BEGIN_ALLOW_THREADS
  try {
    run(job, vector_bytes, is_double, threads);
  } catch (const std::bad_alloc&) {
    is_out_of_memory = true;
  }
  Py_END_ALLOW_THREADS
  // Not Py_RETURN_NONE: with newer headers it takes no reference, which the older Pythons of an abi3 wheel need.
  return is_out_of_memory ? PyErr_NoMemory() : Py_BuildValue("");
}

PyObject* vector_bytes(PyObject*, PyObject*) { return PyLong_FromLong(widest_vector_bytes()); }
PyObject* vnni(PyObject*, PyObject* bytes) { return PyBool_FromLong(has_vnni(PyLong_AsLong(bytes))); }

PyMethodDef methods[] = {
    {"product", run_job<Product>, METH_VARARGS, nullptr},
    {"blocked", run_job<Blocked>, METH_VARARGS, nullptr},
    {"sweep", run_job<Sweep>, METH_VARARGS, nullptr},
    {"sparse_sweep", run_job<SparseSweep>, METH_VARARGS, nullptr},
    {"vector_bytes", vector_bytes, METH_NOARGS, nullptr},
    {"has_vnni", vnni, METH_O, nullptr},
    {},
};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_simd", nullptr, 0, methods};

}  // namespace

PyMODINIT_FUNC PyInit__simd() {
  PyObject* made = PyModule_Create(&module);
#ifdef Py_GIL_DISABLED
  if (made) PyUnstable_Module_SetGIL(made, Py_MOD_GIL_NOT_USED);  // the kernels keep no state
#endif
  return made;
}
