// Just enough of CUDA and of CuPy's CArray to run generated kernels on the CPU, with bounds checks.
#include <cmath>
#include <stdexcept>
#include <tuple>
#include <utility>

#define __device__
#define __global__
#define CUDART_INF INFINITY
#define CUDART_INF_F INFINITY
#define CUDART_NAN NAN
#define CUDART_NAN_F NAN

namespace STD = std;
using std::abs, std::acos, std::asin, std::atan, std::atan2, std::ceil, std::cos, std::cosh;
using std::erf, std::erfc, std::exp, std::expm1, std::fabs, std::floor, std::fmod, std::isinf;
using std::isnan, std::lgamma, std::log, std::log1p, std::log2, std::pow, std::rint, std::sin;
using std::sinh, std::sqrt, std::tan, std::tanh, std::trunc;

static struct { unsigned x; } blockIdx, blockDim, threadIdx;

static long long _floor_divide(long long a, long long b) {
  return a / b - (a % b != 0 && (a < 0) != (b < 0));
}

template <class T, int N, bool Contiguous, bool Narrow>
struct CArray {
  char* data;
  const long long *sizes, *strides;

  const long long* shape() const { return sizes; }

  char* at(int axis, long long i, char* base) const {
    if (i < 0 || i >= sizes[axis]) throw std::out_of_range("index");
    return base + i * strides[axis];
  }

  T& operator[](long long i) const { return *reinterpret_cast<T*>(at(0, i, data)); }

  CArray<T, N - 1, Contiguous, Narrow> _slicing(long long i) const {
    return {at(0, i, data), sizes + 1, strides + 1};
  }

  template <class Index>
  T& _indexing(const Index& index) const {
    char* place = data;
    int axis = 0;
    std::apply([&](auto... i) { ((place = at(axis++, i, place)), ...); }, index);
    return *reinterpret_cast<T*>(place);
  }
};
