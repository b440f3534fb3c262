package leasehold

import (
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// contract gives the options of each RPC in the .proto files, by its full method name.
var contract = sync.OnceValue(func() map[string]*descriptorpb.MethodOptions {
	options := map[string]*descriptorpb.MethodOptions{}
	protoregistry.GlobalFiles.RangeFilesByPackage("leasehold.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				method := service.Methods().Get(j)
				options[fmt.Sprintf("/%s/%s", service.FullName(), method.Name())] = method.Options().(*descriptorpb.MethodOptions)
			}
		}
		return true
	})
	return options
})

// longPollOf tells how long a server holds a call that has no news.
func longPollOf(method string) time.Duration {
	return time.Duration(proto.GetExtension(contract()[method], pb.E_LongPollSeconds).(uint32)) * time.Second
}
